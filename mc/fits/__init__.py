"""The fits of a solution: a folder for each family, and the features, designs and surfaces that they share."""
