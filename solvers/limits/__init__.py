"""Hard limits on dose: keeping them, changing them least, and linear programs."""
