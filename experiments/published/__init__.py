"""Published models that no method here was tuned on, each beside a loop written for it alone.

The models are the papers', simplified, and their parameters are illustrations. Each module has:

    SPELLINGS   functions that declare the model, in different ways, on a grid of so many points
    POINTS      the size of that grid, for us and for the loop
    AT, CHOICE  the states at which answers are compared, and the variable that is compared
    by_hand     a function that returns the loop's answer there, for a size of grid
"""
