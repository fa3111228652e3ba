"""The way of a get: what is to be delivered, and writing it out with every digest verified."""
