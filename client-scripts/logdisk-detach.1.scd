logdisk-detach(1)

# NAME

logdisk-detach - undo logdisk-attach

# SYNOPSIS

*logdisk-detach* _DEVICE_

# DESCRIPTION

Flushes and detaches a device that *logdisk-attach*(1) printed, and ends the
helper processes behind it. Run it as the user who attached the device.

A device that is mounted, used as swap or held by another device stacked on it
is refused, and so is one with such a partition. One that a program has open
stays attached.

The command waits 10 s for a server that is gone, and 30 s for one that answers
nothing. It then detaches, and warns that unflushed writes may be lost. If I/O
had failed before, the warning says why.

# OPTIONS

*-h*, *--help*
	Show a summary.

# EXIT STATUS

0 on success, 1 on failure, 2 for a bad command line.

# SEE ALSO

*logdisk-attach*(1), *logdisk-umount*(1)
