"""From the rows of a table to their features, with a pretrained model where they bring no numbers."""
