"""Tools for autograd's graphs: walking them, and keeping those of the user's ``backward``."""
