"""Who computes which block, and when: layout, the three grains, step control and recovery."""
