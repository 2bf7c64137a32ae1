logdisk-umount(1)

# NAME

logdisk-umount - undo logdisk-mount

# SYNOPSIS

*logdisk-umount* _DIR_

# DESCRIPTION

Unmounts _DIR_, flushes and detaches its device, and ends the helper processes
behind it, in that order. Run it as the user who mounted _DIR_. It also detaches
the device and ends the helpers after a plain *umount*(8).

A busy file system stays mounted and attached; close what uses it and run the
command again. Likewise the device stays attached while another of its
partitions is in use, or while the file system is still mounted in another mount
namespace or after *umount --lazy*. A warning tells of writes that failed, as on
a full store.

The command waits 10 s for a server that is gone, and 30 s for one that answers
nothing. It then makes all I/O fail, unmounts, and warns that unflushed writes
may be lost. It waits for as long as a slow server keeps answering. If I/O had
failed before, the warning says why.

Another machine can then mount the disk. If the server could not be told, that
machine needs *--takeover*.

# OPTIONS

*-h*, *--help*
	Show a summary.

# EXIT STATUS

0 on success, 1 on failure, 2 for a bad command line.

# SEE ALSO

*logdisk-detach*(1), *logdisk-mount*(1)
