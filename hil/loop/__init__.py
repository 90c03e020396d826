"""The fixed-rate loop. Acquisition and control are the same loop: u = K Z + excitation."""
