"""Work in other processes: the runner of a fleet, its results folder, and the executors.

Each of these faults of the machine gives exit status 2. Finished results are kept.

- The disk of the results is full: The run stops, and says so.
- Another run is using the results folder: The new run is refused before it changes anything. The
  lock is on the file `.lock` and ends with the run, even a killed one. A file system without locks
  has no such guard.
- A worker process is killed, memory runs out, or the disk for temporary files is full: That feeder
  is "bad input", with the cause, and the others go on. On Windows a killed process cannot be told
  from a crash, so it is an "error".
"""
