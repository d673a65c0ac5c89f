"""How often the checks of the fit raise a false alarm, and how often they catch a mistake."""
