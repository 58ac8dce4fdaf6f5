"""Encoders give rows the one shape that the scan knows: left(x) . right(y) + two biases."""
