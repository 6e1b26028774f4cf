"""The joint model: one cost for the pulse, the motion, the regions, the colour and the rate."""
