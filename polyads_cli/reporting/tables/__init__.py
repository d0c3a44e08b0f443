"""One model of a table, the tables that are built with it, and the formats that it is written in."""
