"""Random parameters, and events compiled to losses on their scenarios."""
