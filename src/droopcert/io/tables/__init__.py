"""Tables as people save them: one reader and one writer, and a module for each kind.

These rules hold for every kind of table.

- Text is UTF-8, -16 or -32, or else Windows-1252, and is separated by comma, semicolon, tab or `|`.
  An unclosed quote, and a value under no header, are refused.
- The header is within the first 100 rows. A row of totals is refused, and so is a row of units
  except in an inverter table, and a line whose `from` is commented out.
- A cell's own unit, typed or in its number format, holds over its header's. A cell with no unit
  under a header with none, such as `Rating`, is refused.
- Names stay as typed. Case, spacing, Unicode form and the kind of dash matter only where they tell
  two names apart.
- Of several visible sheets with the right header, the one named `lines`, `buses`, `inverters`,
  `profiles`, `setpoints` or `configurations` is read. A formula with no saved value, an error cell,
  a cell that is struck through, `.xls` and `.ods` are refused.

`1,234` is 1.234 only if other numbers in the table have decimal commas and none has a decimal
point. `1.234` is refused beside decimal commas, and in a file separated by semicolons, tabs or `|`
if no other number shows a decimal point. The exception is a file with tabs and no comma anywhere,
where it is 1.234. `1.2340` is always read.

`info` lists the columns and sheets that were not read. These also give a warning beside every
verdict:

- a column that is not known, or a column of remarks that holds a number. Descriptions, such as
  `owner` or `serial number`, are harmless;
- a hidden row, which is read;
- a base or a unit of impedance above the header;
- buses of a line table whose names differ only in case, spaces, punctuation or leading zeros, as
  `Mill` and `Mill.`. They stay apart;
- a row that starts with `#`, `%`, `!` or `//`, unless every row does or that cell is its `bus`. A
  table has no comments, so the row is read;
- an unread sheet, hidden or not, that holds a number or is named `lines`, `buses` or `inverters`.
  Each table needs its own option, even from the same workbook: `book.xlsx --buses book.xlsx
  --inverters book.xlsx`.

A sheet named `profiles`, `setpoints`, `configurations`, `events` or `starts` gets a note that only
its own option reads it.

A file may have 1,000 MB, and a workbook may unpack to as much. Rows of a DataFrame are counted from
0 in messages.

Tables that droopcert writes read back exactly. In CSV, text that a spreadsheet would run as a
formula, such as `=a`, has an apostrophe in front, which reading removes.
"""
