"""The two engines that apply gains to measurements: recursive and FIR."""
