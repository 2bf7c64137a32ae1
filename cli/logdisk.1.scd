logdisk(1)

# NAME

logdisk - create, serve and manage a disk that is stored as a log

# SYNOPSIS

*logdisk* _COMMAND_ _IMAGE_ [_OPTION_]...

*logdisk* [_COMMAND_] *--help*

*logdisk --version*

# DESCRIPTION

_IMAGE_ is a file, a block device, or *rbd:*_POOL_/_IMAGE_. Commands work alike
whether or not the image is being served. They reach a server through a Unix
socket that only the server's user and root can use. If an image's last server
had a log device and did not stop cleanly, commands find that device by the path
that the image records, and refuse the image without it.

A _SIZE_ is a number of bytes, or a number and a unit: *512M*, *10GiB*, *10 g*,
*1.5T*. Every unit is a power of 1024, so *G*, *GB* and *GiB* are the same. A
_DURATION_ is like *10s*, *1h30m* or *7d*.

A _TIME_ means the latest snapshot or recovery point at or before it. It is *@*
and a date and time, what *date*(1) or *journalctl*(1) prints, a time of day, or a
distance: *@2026-01-31T09:30:00Z*, *'@2026-01-31 10:30'*, *@10:30*,
*'@yesterday 10:30'*, *@-10m*, *'@10 min ago'*. Without a zone it is in your zone.
One that the clocks repeat or skip is refused. The command prints the instant
that it understood on standard error.

An image has a main disk, and up to 4,096 named volumes. Commands mean the main
disk unless they are given *--volume*.

# COMMANDS

## create IMAGE

Make an image that is empty, or shows a base. A new file has mode 0600. Even with *--force*, nothing in
use is overwritten: a file or device that is locked, mounted, swapped on, behind
a loop device, mapped, or open for writing in another process.

*--size* _SIZE_
	The disk size that clients see, rounded up to 4K. At most 128T. Required
	without *--base*, and otherwise at least the base's size, which is the default.

*--base* _SOURCE_
	Show this raw file, block device or NBD URI until it is overwritten or
	flattened. It is never written, and must not change. This machine remembers
	it for this very image file; a copy must be served with *base=*.

*--exact*
	Do not round the size up. Use it to import a disk.

*--store-size* _SIZE_
	The most that the image may occupy. The default, 1.25 times the size plus
	32 segments, never runs out unless snapshots fill it.

*--segment-size* _SIZE_
	A power of two from 256K to 64M. The default is 1M, and more for stores
	over 512G. A store has at most 4,194,304 segments, also after growing.

*--force*
	Overwrite an existing file, or a device that has a signature, such as a file
	system's.

## serve IMAGE [KEY=VALUE]...

Serve the image in the foreground, and print its URI once it is ready. SIGTERM
stops it without losing an acknowledged write. The parameters are those of
*nbdkit-logdisk-plugin*(1) and of any filters. That page also describes
stopping, the limit on clients, and the log. Here *stop-timeout* is 2s by default.

Listening sockets that are passed as in *sd_listen_fds*(3) take the place of
*--socket* and *--listen*. One beyond loopback needs TLS or *--insecure* too.

*--socket* _PATH_
	Listen on a Unix socket. A stale socket file is replaced.

*--listen* _HOST_:_PORT_
	Listen on TCP. The default is 127.0.0.1:10809, which every user of this
	machine can reach.

*--tls-psk* _FILE_
	Require TLS with one of the pre-shared keys in this file.

*--tls-certificates* _DIR_
	Require TLS and a client certificate. The folder holds ca-cert.pem,
	server-cert.pem and server-key.pem.

*--allow* _ADDRESS_
	Accept only this address or network. May be repeated.

*--insecure*
	Listen beyond loopback without TLS.

*--filter* _NAME_
	Put an nbdkit filter in front of the plugin. May be repeated.

*--read-only*
	Refuse clients' writes.

*--takeover*
	First fence the current server of an *rbd:* image: put it on Ceph's blocklist
	and break its lock. With *replica=*, become the writer of a replica that
	belongs to another image.

*--accept-loss*
	Serve the image although its last server did not stop cleanly and its log
	device is not given, is lost or is damaged. The last seconds of flushed writes
	may be gone, so resuming clients are then refused.

*--verbose*
	Print nbdkit's debug messages.

## uri IMAGE

Print a URI of the running server for a client that reconnects by itself, such
as QEMU. It leads to the live disk through restarts and crashes of the server.
Once an acknowledged write may have been lost, as in a power cut or a rollback,
the server refuses it, and this command prints a new one.

Give it to one writer at a time: a connection's first write cuts off the older
connections that use it. An image that is not served has no URI.

The URI has the address on which the server listens, or this host's name if that
is every address. With TLS it begins with *nbds*. For libnbd, then add
*tls-psk-file=*_FILE_ and the user's name, or *tls-certificates=*_DIR_. QEMU takes
no such URI: give it the host, port and export as options, with *tls-creds*.

*--volume* _NAME_
	Print the URI of that volume.

## clients IMAGE

List the connections: id, address, host, age, use and export. Only the client
commands say their host. A machine that has the disk mounted but is not
connected is listed with the id *holder*, or for a volume, *holder:*_NAME_.

*--json*
	As JSON.

*--evict* _ID_
	Cut off this connection; nothing more that it has sent is applied. An
	attachment of the client commands also loses its claim on the disk, and may
	not reconnect; one without a claim may again after the server restarts. Any
	other client may reconnect at once.

## status IMAGE

Show space, writes, health, and who has the disk mounted. Health includes known
damage, and whether the served file was renamed, removed, replaced, truncated or
overwritten, or cannot be written. A path whose file is gone still leads to its server.

*--json*
	As JSON.

*--prometheus*
	In Prometheus's text format, with each volume's figures.

*--map*
	Draw the utilisation of the segments.

## check IMAGE

Verify every structure, count and block of all volumes, and name the damaged
ranges. A base must be there, and show no sign of a change. On a
served image the check gives way to client I/O. Damaged blocks are healed from the
replica, if there is one, while the image is served or with *--repair*.

*--repair*
	Rebuild damaged tables, and list the ranges whose data may be out of date. The
	image must not be served. Copy the image first, and after an unclean stop
	its log device too.

*--accept-loss*
	With *--repair*, go on without flushed writes that are lost with a log device.

## compact IMAGE

Rewrite fragmented ranges in logical order, reclaim dead blocks, and return the
free space to the host.

## flatten IMAGE

Copy into the image whatever the disk, its snapshots and its clones still show of
the base. Once that has succeeded, the base may be removed. On a served image it
gives way to client I/O. If it is interrupted, run it again: it goes on from where
it stopped.

## upgrade IMAGE

Replace the checksums of data that an older release wrote with those of the
current format. The upgrade reads that data once and rewrites none. On a served
image it gives way to client I/O. If it is interrupted, run it again. It fails
if a block is damaged. It also indexes old snapshots, which makes them quick to
delete.

## resize IMAGE

Grow the image. Nothing can shrink. Clients see a new size when they reconnect,
and the server makes the client commands do so at once. A _SIZE_ that begins with *+* is added to the present one.

*--size* _SIZE_
	The new size for clients. The store grows to its default for that size,
	but not for a volume.

*--store-size* _SIZE_
	The new size of the store.

*--exact*
	Do not round the new size for clients up to 4K.

*--volume* _NAME_
	Resize that volume.

*--quota* _SIZE_
	With *--volume*, its new quota; *0* removes it. It may be below what the
	volume has, which then cannot grow.

## snapshot create IMAGE NAME

Take a snapshot. A name has 1 to 64 bytes of UTF-8, no control characters, and
no leading *@*. The main disk has at most 4,096 snapshots, and all volumes together
32,768. A name is refused if its export could be taken for another: on the main
disk, a volume's name, alone or before an *@*; on a volume, a time, or a name that
begins with *live-* or *point-*.

*--at* _TIME_
	Give the name to the recovery point of that time instead.

*--volume* _NAME_
	Take it of that volume.

*--all*
	Take one of this name of the main disk and of every volume, at one instant.

## snapshot delete IMAGE NAME...

Delete snapshots that nobody is reading, and free the blocks that only they kept.
If a name is wrong, none is deleted. Deleting works on a full store too.

*--volume* _NAME_
	They are snapshots of that volume.

## snapshot rollback IMAGE NAME|TIME

Restore the live disk to that snapshot or time. No client may be attached to it
or its snapshots; *logdisk clients* lists them. All snapshots are kept. A time in the future is refused.

*--force*
	Do not ask for confirmation. *snapshot create* and *snapshot delete* accept
	this option too, and never ask.

*--volume* _NAME_
	Roll back that volume. Its clones and all other volumes stay as they are.

## snapshot list IMAGE

List the snapshots, with the space that deleting each would free.

*--history*
	List the recovery points too.

*--json*
	List snapshots and recovery points as JSON.

*--volume* _NAME_
	List those of that volume.

## volume create IMAGE NAME

Make a volume, which is the export of its name. A name has 1 to 64 ASCII letters,
digits, dots, dashes or underscores, and begins with neither a dot nor a dash. All
volumes share the store, which does not grow for them; see *resize --store-size*.

*--size* _SIZE_
	Make an empty volume of this size, rounded up to 4K.

*--exact*
	Do not round the size up.

*--from* _SOURCE_
	Make a writable clone, which copies nothing. _SOURCE_ is an export's name:
	_VOLUME_, _VOLUME_*@*_SNAPSHOT_ or _VOLUME_ and a _TIME_; or for the main disk
	*''*, a snapshot or a _TIME_.

*--quota* _SIZE_
	The most data that the volume may add to the store, for its present and its
	past. Beyond that, its writes get ENOSPC.

## volume delete IMAGE NAME...

Delete volumes that have no clients, with their snapshots and history, and free
the blocks that nothing else needs. Their clones keep their contents. If a name
is wrong, none is deleted. Deleting works on a full store too.

*--force*
	Do not ask for confirmation.

## volume list IMAGE

List the volumes: size, the data that each has added to the store, the data that
it shares with its origin, quota, connections, and what it was cloned from.

*--json*
	As JSON.

## backup IMAGE TARGET

Copy a snapshot to a raw file, a block device or an NBD URI, overwriting the
target. Without options, take a snapshot, copy what the target lacks, and delete
the snapshot that was taken for this target before.

Exit status 0 means that the target equals the snapshot, whatever it held. A
damaged block is named, the rest is copied, and the exit status is 1. After an
interruption, run the same command again. A target that is in use, as for
*create*, the image's own exports and its base are refused.

*--snapshot* _NAME_|_TIME_
	Copy this snapshot; all of it, unless *--since* is given.

*--since* _NAME_
	Copy only what the target lacks. It should hold this snapshot, and is
	mended if it does not. After a backup of a _TIME_, give the name that the
	backup printed.

*--verify*
	Change nothing, but compare the target with the snapshot, by default that of
	the last backup. The exit status is 1 if they differ.

*--volume* _NAME_
	Back up that volume.

## replica sync IMAGE

Wait until the replica has everything that was acknowledged before. If the image
is not served, send it to the replica that its last server on this machine had.

## replica list IMAGE

Show the replica's volumes, points and snapshots, and the readers that keep its
objects from being collected. In place of an image, this and *replica verify*
take the replica itself: a folder, or *s3://*_BUCKET_/_PREFIX_. The service's
endpoint and keys come from the usual *AWS\_* variables and files.

*--key* _FILE_
	The file with the passphrase of a replica that is named itself.

*--history*
	List every point.

*--json*
	As JSON, with every point.

## replica verify IMAGE

Read and check all that any point or snapshot needs, and name each object that
is missing or altered.

*--key* _FILE_
	As for *replica list*.

## restore REPLICA IMAGE

Make a new image from a replica, with all volumes as of one point, and without
snapshots or history. If a block was damaged before it reached the replica, its
range is named and reads as zeroes, and the exit status is 1.

*--key* _FILE_
	The file with the replica's passphrase.

*--at* _SNAPSHOT_|_TIME_
	The point to restore; by default the newest. _VOLUME_, _VOLUME_@_SNAPSHOT_ or
	a volume and a time restores that volume alone, as the main disk. A time
	means the last point up to then, but a snapshot's exact time that snapshot.

*--lazy*
	Return without the main disk's data. The image reads it from the replica
	until a server or *flatten* has fetched it all, and needs the key file until
	then.

*--store-size* _SIZE_
	The most that the image may occupy. By default it is as the original, and
	grows if the data needs that.

*--force*
	Overwrite an existing file, or a device with a signature.

# ENVIRONMENT

*LOGDISK_STAGING*
	Where servers stage their writes, and where commands look for those that a dead server has left. See
	*nbdkit-logdisk-plugin*(1).

*STATE_DIRECTORY*, *XDG_STATE_HOME*, *HOME*
	Where the base of an image is remembered. See *nbdkit-logdisk-plugin*(1).

# EXIT STATUS

0 on success, 1 on failure or a bad value, 2 for an unknown or missing command,
option or argument. *check* exits as *fsck*(8) does:

[[ 0
:[ Clean.
|  1
:  Repaired, and nothing was lost.
|  4
:  Damage is left, or repair could not vouch for everything.
|  8
:  The check could not run.
|  16
:  Wrong usage.

# SEE ALSO

*nbdkit-logdisk-plugin*(1), *logdisk-mkfs*(1), *logdisk-mount*(1)
