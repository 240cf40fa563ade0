"""Sizes past which input is refused. All are well above real use."""

FILE_BYTES = 2 << 30  # a file on disk, and text after decompression
WORKBOOK_BYTES = 1 << 30  # a workbook's contents after decompression
SHEET_CELLS = 20_000_000  # of a sheet, or of a text table whose rows are irregular
ROWS = 200_000_000
COLUMNS = 20_000
LEVELS = 1_000_000  # distinct labels of one dimension
LABEL_LENGTH = 1_000
ANALYSIS_BYTES = 16 << 20
