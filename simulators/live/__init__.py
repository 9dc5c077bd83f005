"""The simulator in scaled real time: `serve` and the demo."""
