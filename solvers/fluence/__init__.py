"""The best fluence for given beams."""
