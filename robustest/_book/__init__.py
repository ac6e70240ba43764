"""The book as a product: its Sphinx extension, its notebooks, and the commands that hand it out and grade it."""
