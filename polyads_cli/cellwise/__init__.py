"""Methods that work on the cells of the linked fibres: PPML, its correction, and cycles."""
