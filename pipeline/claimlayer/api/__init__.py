"""The models as Python classes with `fit`, and saved models that score new claims."""
