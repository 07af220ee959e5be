"""Work that is done off line: replay, the workbench and exports."""
