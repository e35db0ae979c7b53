"""Every decision that an integration takes, written once.

The pure JAX path calls these functions. The kernel runs C++ that `scripts/print-decisions` prints
from them. So each takes only numbers and arrays over the edges, as `signature.py` describes.
"""
