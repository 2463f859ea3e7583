"""The five papers' experiments. Each module has a `TITLE`, a `SOURCE`, and `exhibits`, which runs them."""

PAPERS = ("aleman", "koch", "engel", "olafsson", "ketabchi")
