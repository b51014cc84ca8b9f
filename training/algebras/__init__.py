"""The comparison of real, quaternion and RB networks."""
