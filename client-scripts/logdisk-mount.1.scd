logdisk-mount(1)

# NAME

logdisk-mount - mount the file system on an NBD export

# SYNOPSIS

*logdisk-mount* [_OPTION_]... _URI_ _DIR_

# DESCRIPTION

Attaches the export as *logdisk-attach*(1) does, mounts it on the existing
folder _DIR_, and says which method it used. *logdisk-umount*(1) undoes both. A
failure or an interruption leaves nothing attached.

ext4, XFS and Btrfs are mounted with *discard,noatime*, so that deleted files
give their space back to the server.

Without root, the file system must be ext4 and _DIR_ must be empty. The file
system is checked with *e2fsck -p* and mounted by *fuse2fs*(1), which keeps no
journal: a crash while it is mounted can damage the file system.

The mount outlives a restart or a crash of the server, and a network outage; see
*logdisk-attach*(1).

# ONE MACHINE AT A TIME

The server remembers which machine has the main disk or a volume mounted, until
*logdisk-umount*(1). It refuses any other and names the holder, even if that is
not connected. Use *--takeover* if the holder is dead, or must be cut off.
After a power cut of the server, or anything else that keeps the holder from
resuming, the disk is free for any machine.

Each volume has a holder of its own, so several machines can mount different
volumes at once. A takeover or a rollback of one does not disturb the others.

A machine that rebooted gets its disk back without that. It is known by its
machine ID, hardware UUID, host name and folder of records, so each user counts
as a machine. Servers of release 1.0, and other NBD servers, remember nothing.

# PARTITIONS

If the disk has a GPT or DOS table and one file system, that is mounted. If it
has several, they are listed for *--partition*. Swap, LUKS, LVM and RAID are
named but not opened; use *logdisk-attach*(1) and their own tools.

Each partition of a snapshot can be mounted by a command of its own. A writable
disk is attached only once: mount its further partitions with *mount*(8), from
the devices beside the one that this command names, and unmount those first.

# CLONES

A clone's file system has the UUID of its original, and this command never
changes that on the disk. Clones mount read-write beside each other and beside
the original as follows.

ext4
	Needs nothing.

XFS
	Every named volume is mounted with *nouuid*.

Btrfs
	From Linux 6.7 on, the kernel gives a clone of a one-device file system a
	temporary UUID. An earlier kernel cannot tell the two apart, so the second is
	refused. To give a clone its own UUID, mount and unmount it once alone, which
	replays its log; then attach it, and run *btrfstune -m* on the device.

*UUID=*, *LABEL=* and the links in /dev/disk may lead to any of the clones, so
name the device instead. Give each clone that NFS exports its own *fsid=*.

# SNAPSHOTS AND PAST TIMES

A read-only export, such as a snapshot, *@-10m* or *web@-10m*, is mounted
read-only, even while the live disk is mounted. Its journal is replayed in a throwaway overlay,
and its duplicate UUID is ignored or is replaced in the overlay. Nothing is
written to the server. *logdisk-attach*(1) describes how to write a time.

# OPTIONS

*-o*, *--options* _LIST_
	Mount options, added after the bundled ones and so overriding them. May be
	repeated.

*--partition* _N_
	Mount partition _N_, as *fdisk*(8) numbers them. 0 is the whole disk.

*--method* _METHOD_
	*auto* (the default), *nbd*, *loop* or *fuse*; see *logdisk-attach*(1).

*--patience* _DURATION_
	Let I/O fail for good once the server has been gone or silent this long. The
	default is to wait without limit; see *logdisk-attach*(1).

*--sector-size* _BYTES_
	*512* or *4096*, in place of the size that is detected; see *logdisk-attach*(1).

*--takeover*
	Take the disk from another machine that has it mounted. That machine's I/O
	fails from then on, and what it had not yet written is lost.

*--wait* _SECONDS_
	Keep trying this long to reach the server. The default is to try once.

*-h*, *--help*
	Show a summary.

# EXIT STATUS

0 on success, 1 on failure, 2 for a bad command line.

# EXAMPLES

Mount the main disk:

	logdisk-mount nbd://localhost /mnt/data

Mount it as it was ten minutes ago:

	logdisk-mount nbd://localhost/@-10m /mnt/before

Mount the volume web, and beside it its snapshot monday:

	logdisk-mount nbd://localhost/web /mnt/web

	logdisk-mount nbd://localhost/web@monday /mnt/monday

Mount a virtual machine's second partition as it was yesterday afternoon:

	logdisk-mount --partition 2 'nbd://localhost/@yesterday 14:00' /mnt/vm

# SEE ALSO

*logdisk*(1), *logdisk-attach*(1), *logdisk-mkfs*(1), *logdisk-umount*(1)
