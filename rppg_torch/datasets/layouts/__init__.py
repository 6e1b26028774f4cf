"""The layouts of public datasets. Each only lists recordings and reads their references."""
