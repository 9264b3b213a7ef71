"""From the tensors of a call to a ``Pair``: shapes, ranges, masks and colour."""
