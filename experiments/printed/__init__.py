"""The figures that the papers print, one module a paper. They are shown, never computed with."""
