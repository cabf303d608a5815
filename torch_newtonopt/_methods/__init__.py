"""The searching methods. Each is an optimizer class and a direction rule.

In the formulas, ``g`` is the gradient, ``d`` the direction, ``s`` the last change of the point and
``y`` that of the gradient. A class's ``PAPER`` holds the options that give its paper's method.
"""
