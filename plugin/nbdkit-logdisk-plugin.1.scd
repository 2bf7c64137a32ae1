nbdkit-logdisk-plugin(1)

# NAME

nbdkit-logdisk-plugin - serve a disk that is stored as a log

# SYNOPSIS

*nbdkit logdisk* [*file=*]_IMAGE_ [_PARAMETER_*=*_VALUE_]...

# DESCRIPTION

This *nbdkit*(1) plugin serves an image made by *logdisk*(1). Small scattered
writes become large sequential ones, every block has a checksum, and past states
of the disk can be kept.

*logdisk serve* runs nbdkit with this plugin and safe defaults. Plain nbdkit
listens on every interface, without authentication, unless told otherwise.

# EXPORTS

The default export is the live disk. Each snapshot is a read-only export with
the snapshot's name. A past time is a read-only export with a name like
*@2026-01-31T09:30:00Z* or *@-10m*.

Each named volume is a writable export with the volume's name. Its snapshots are
_VOLUME_*@*_NAME_, and its past is like _VOLUME_*@-10m*. A list of the exports ends
after 10,000, which may leave out some snapshots of volumes.

The names below are for clients that reconnect. An export's description gives
its own, after *resume as*. Their numbers are 16 lower-case hex digits. For a volume
they follow its name, as in _VOLUME_*@live-*_TOKEN_, and each volume has a token and
a holder of its own. Any other name is refused.

*@live-*_TOKEN_
	The live disk, until an acknowledged write may have been lost. *logdisk uri*
	prints this name. A connection's first change cuts off the older connections
	of this name.

*@live-*_TOKEN_/_VERB_/_SEAT_/_ATTACHMENT_/_HOST_
	The same for the client commands. _SEAT_ stands for a machine, and
	_ATTACHMENT_ for one attachment there; neither may be zero. _HOST_ is for
	people: 1 to 63 letters, digits, dots, dashes or underscores. Connecting cuts
	off the seat's older connections.

*@point-*_ID_
	One exact snapshot or recovery point, until it is deleted or repaired.

*@why*_NAME_
	A read-only export whose description is *accepted*, or *refused:* and the reason
	why _NAME_ would be. Asking changes nothing.

A connection that is cut off loses its socket and gets no error reply. Its
running requests end before the newcomer goes on, and no others are applied.

The _holder_ is the attachment that has the disk mounted. The image remembers it
for as long as the token lasts. A read-only server treats each _VERB_ as *attach*,
and its description offers a token that also ends once the disk is served for writing.

*attach*
	Make no claim.

*claim*
	Become the holder. The holder's seat always may. Another is refused while
	there is a holder, or while a connection that has written is open and has
	another seat, a bare *@live-* name, or another network address.

*takeover*
	Cut off all other connections to the live disk, change the token, and become
	the holder.

*resume*
	Reconnect as the holder. Any other attachment is refused.

*release*
	Give up the claim, if this attachment has it.

# PARAMETERS

*file=*_IMAGE_
	A file, a block device, or *rbd:*_POOL_/_IMAGE_. Required.

*size=*_SIZE_
	Create the image with this size if it does not exist.

*cache=*_SIZE_
	Memory for the map and the other tables. Whatever the tables do not use caches
	data that clients read. At least 1M; the default is 256M.

*cleaner=adaptive*|*greedy*|*cost-benefit*
	How the cleaner chooses segments. The default is *adaptive*.

*fill-holes=auto*|*on*|*off*
	Whether to write into dead space instead of cleaning. The default, *auto*,
	uses whichever it measures to be cheaper.

*parallel=auto*|*on*|*off*
	Whether nbdkit serves each connection on several threads. The default,
	*auto*, means *on* if the running nbdkit is 1.34 or later. An earlier one may
	abort with *on*, when a client dies with requests in flight. With *off*, the
	plugin looks at the reads that wait on a connection and begins them early,
	which it cannot do with TLS, behind a filter or without io_uring.

*history=*_DURATION_
	Keep automatic recovery points this far back, as long as there is spare room.
	*0* deletes the recovery points once a client connects for writing. Without
	this parameter, none are added or expired.

*history-interval=*_DURATION_
	The time between recovery points. At least 100ms; the default is 10s.

*log-device=*_PATH_
	Make flushes and FUA writes durable on this file or block device, which
	should be faster than the image's. The image gets the same data within
	seconds. After an unclean stop, the image needs this device to open.

	A missing file is created. An existing file must be all zeroes or an earlier
	log. A block device must have at least 64M, and is overwritten unless it bears
	a signature, such as a file system's. Either is refused if it is in use, cannot
	be read or holds another image's writes, even with *accept-loss*. The absolute
	path may have 256 bytes.

*log-size=*_SIZE_
	The size of a log device that is created, from 1M to 1T. The default is 1G.

*base=*_SOURCE_
	Where the base of the image is: a raw file, a block device or an NBD URI. The
	server never opens the source that the image itself names. It needs this
	parameter once for an image that was copied or came from elsewhere, or whose
	base has moved, and then remembers it. It does not start if the base is missing
	or has changed. The base of a lazily restored image is its replica, which
	*replica-key=* opens.

*replica=*s3://_BUCKET_/_PREFIX_|_FOLDER_
	Keep a copy of all volumes and their snapshots there, for *logdisk restore*,
	and heal damaged blocks from it. Clients never wait for it. The server starts
	although the replica cannot be reached, but not if it belongs to another image
	or has another key.

*replica-key=*_FILE_|none
	Encrypt the replica with the passphrase in this file. S3 needs this parameter.

*replica-interval=*_DURATION_
	The time between uploads. The default is 10s, and the least 100ms.

*replica-keep=*_DURATION_
	How far back the replica's points reach. The default is 30d. 0 keeps only the
	newest point, and the snapshots.

*replica-rate=*_SIZE_
	The most bytes that uploading and collecting may transfer in a second.

*accept-loss=true*
	Serve the image although its last server did not stop cleanly and its log
	device is not given, is lost or is damaged. It has no effect otherwise.

*allow=*_ADDRESS_[/_BITS_][,...]
	Accept only TCP clients at these addresses or in these networks. May be
	repeated.

*max-clients=*_N_
	Refuse connections beyond this many, counting those that have not finished
	their handshake. The default is 1024. The process's limits on open files,
	threads and address space can lower it, but not below 4.

*peer-timeout=*_DURATION_
	Drop a TCP client that has been unreachable, or has taken none of the data
	sent to it, for this long. Also drop any client that takes this long over its
	handshake. An idle client stays. The default is 60s; *0* means never.

*takeover=true*
	Fence the current server of an *rbd:* image, and serve the image here. With
	*replica=*, become the writer of a replica that belongs to another image, or
	begin a new one in place of one that has gone.

*ready-message=*_TEXT_
	Print this line on standard output once clients can connect.

*stop-timeout=*_DURATION_
	When asked to stop, the server disconnects its clients. If it cannot find a
	client's socket, as with *--single* or without /proc, it waits only this long
	for that client, then flushes and exits. Without this parameter, it waits until
	the client has left.

*stop-deadline=*_DURATION_
	When asked to stop, give up on a store that finishes no I/O for this long, and
	exit with status 1. Writes that were not flushed may then be lost. Time spent
	waiting for clients does not count. The default is 20s; *0* means never.

*logdisk*(1) says how to write sizes and durations.

# ENVIRONMENT

*LOGDISK_STAGING*
	A folder on a tmpfs, in which the server keeps acknowledged writes until the store has them, so that they survive
	its death. The default is _/dev/shm_. Give *logdisk*(1) the same value.

*AWS_ACCESS_KEY_ID*, *AWS_SECRET_ACCESS_KEY*, *AWS_SESSION_TOKEN*, *AWS_REGION*, *AWS_ENDPOINT_URL*, *AWS_CA_BUNDLE*
	The service of a replica in S3. What they leave out comes from the profile *AWS_PROFILE* in _~/.aws/credentials_
	and _~/.aws/config_, and from nowhere else.

*STATE_DIRECTORY*, *XDG_STATE_HOME*, *HOME*
	Under the first of these that is set, the server keeps a tiny file for each disk whose clients can resume. It tells
	the image from an older copy that is written over it. Others name the base and the replica of an image. Unless one of
	the first two is set, root keeps those in _/var/lib/logdisk-bases_, where every user's server finds them.

# SIGNALS

SIGTERM, SIGINT and SIGQUIT stop the server. So do SIGHUP, SIGUSR1, SIGUSR2,
SIGPWR and SIGXCPU, unless they were ignored when it started, as SIGHUP is under
*nohup*(1).
The server logs the signal, its sender, and whether the stop was clean.

# LOG

Of messages that differ only in numbers, addresses or quoted text, ten a minute
are shown. One line a minute then says how many were left out. That includes
nbdkit's own messages on standard error, but not those that it sends to syslog.

# EXAMPLE

nbdkit neither removes nor replaces a socket file, so remove an old one first:

	rm -f disk.sock++
nbdkit -U disk.sock logdisk disk.img size=10G history=24h

# SEE ALSO

*logdisk*(1), *logdisk-mount*(1), *nbdkit*(1)
