"""The paper's selection: every candidate of a grid is fitted, and ranked by its BIC."""
