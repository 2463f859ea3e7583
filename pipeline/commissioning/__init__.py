"""`bixel commission`: a machine file, fitted to measurements in water."""
