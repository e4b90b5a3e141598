"""Writing results: the output folder, its documents and its workbook."""
