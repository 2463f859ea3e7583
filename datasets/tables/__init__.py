"""Text, numbers and tables, as people save them."""
