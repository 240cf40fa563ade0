"""Sizes past which input is refused. All are well above real use."""

FILE_BYTES = 2 << 30  # a file on disk, and text after decompression
WORKBOOK_BYTES = 1 << 30  # a workbook's contents after decompression
SHEET_CELLS = 20_000_000  # of a sheet, a PC-Axis or JSON-stat table, or a text table whose rows are irregular
JSON_BYTES = 256 << 20
METADATA_BYTES = 64 << 20  # the keywords of a PC-Axis file
VARIABLES = 32  # of a PC-Axis or JSON-stat table
ROWS = 200_000_000
COLUMNS = 20_000
LEVELS = 1_000_000  # distinct labels of one dimension
LABEL_LENGTH = 1_000
ANALYSIS_BYTES = 16 << 20
