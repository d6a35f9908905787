"""The likelihood of a path that is seen only through noise."""
