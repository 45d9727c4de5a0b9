"""Ages and places: their labels, their matrices, and repeating a model over them."""
