"""Hard limits on dose: their terms, their least change, and linear programs."""
