"""Random numbers, paths, and the devices that they run on."""
