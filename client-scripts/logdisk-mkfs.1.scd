logdisk-mkfs(1)

# NAME

logdisk-mkfs - format an NBD export

# SYNOPSIS

*logdisk-mkfs* [_OPTION_]... _URI_|_DEVICE_

# DESCRIPTION

Attaches the export, formats it and detaches it again; or formats a device that
is already attached, or one of its partitions. *logdisk-attach*(1) describes URIs.
A URI whose export is a volume's name formats that volume alone.

The default is ext4 in the bundled layout, a readable *mke2fs.conf*(5) profile
in share/logdisk/client/profiles. If a user other than root formats ext4, that
user owns its top folder.

A disk that holds a file system or a partition table is refused without
*--force*. A device in use and a plain file, such as the image itself, are
always refused. A URI is refused while another machine has its disk mounted.

# OPTIONS

*-t*, *--type* _TYPE_
	*ext4* (the default), *xfs* (the disk must be over 300 MiB) or *btrfs*.

*-L*, *--label* _LABEL_
	The file system's label: up to 16 bytes on ext4, 12 on XFS, 255 on Btrfs.

*-f*, *--force*
	Erase an existing file system or partition table.

*--method* _METHOD_
	*auto* (the default), *nbd*, *loop* or *fuse*; see *logdisk-attach*(1).

*--takeover*
	Take the disk from another machine that has it mounted; see *logdisk-mount*(1).

*--wait* _SECONDS_
	Keep trying this long to reach the server. The default is to try once.

*-h*, *--help*
	Show a summary.

# EXIT STATUS

0 on success, 1 on failure, 2 for a bad command line.

# EXAMPLE

	logdisk-mkfs --label data nbd://localhost
	logdisk-mkfs --type xfs nbd://localhost/template

# SEE ALSO

*logdisk*(1), *logdisk-attach*(1), *logdisk-mount*(1)
