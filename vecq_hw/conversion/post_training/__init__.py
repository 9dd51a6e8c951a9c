"""Fits the quantizers of a converted model to data, with no labels.

`equalization` gives channels scales of their own. Then `sweep` goes through the model once, and
rounds each layer for the inputs that it will really get.
"""
