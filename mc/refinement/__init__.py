"""The error control of the fitted methods: levels of a fit, and which to refine next."""
