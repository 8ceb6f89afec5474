"""The paper's tables and figures, with the published value beside each of ours."""
