logdisk-attach(1)

# NAME

logdisk-attach - attach an NBD export as a device

# SYNOPSIS

*logdisk-attach* [_OPTION_]... _URI_

# DESCRIPTION

Attaches the export, waits until it is usable, prints the device on standard
output, and says on standard error which method it used. *logdisk-detach*(1)
detaches the device. A failure or an interruption leaves nothing attached.

A read-only export gives a read-only device. With the *nbd* method, the device
grows by itself after *logdisk resize*.

A writable disk that this user has already attached is refused, because two
caches over one disk corrupt it. Other users and machines are not detected, and
are not kept out; *logdisk-mount*(1) does both.

# OPTIONS

*--method* _METHOD_
	*nbd* is the kernel's driver, loaded if need be. *loop* is a FUSE file under a
	loop device. Both need root. *fuse* is that file alone, which is then the device.
	*auto*, the default, is the first of these that is available to this user on
	this machine.

*--overlay*
	Send writes to a throwaway overlay in *$TMPDIR* (default /var/tmp), not to the
	server. This lets a journal be replayed, or a repair be tried, on a snapshot.
	The export must not change while it is attached.

*--patience* _DURATION_
	Let I/O fail for good once the server has been gone or silent this long, such
	as *30s*, *10m* or *1h*. The least is a second. The default is to wait without
	limit.

*--sector-size* _BYTES_
	*512* or *4096*, in place of the size that is detected.

*--wait* _SECONDS_
	Keep trying this long to reach the server. The default is to try once.

*-h*, *--help*
	Show a summary.

# WHEN THE SERVER GOES AWAY

While the server restarts, stalls or cannot be reached, I/O waits. It then
resumes with no error. A helper process, logdisk-link, reconnects, and logs each
interruption to syslog.

The server refuses to resume if it may have lost a write that it had
acknowledged, as in a power cut, or if the disk was rolled back or taken over.
I/O then fails until the disk is detached and attached again. The reason is in
syslog, and *logdisk-detach*(1) prints it.

A server of release 1.0, or another NBD server, cannot say whether it has lost
writes. The command says so when it attaches. I/O then waits for as long as the
first connection lasts, and fails when that ends.

The client commands themselves wait only 10 s for a server that is gone, and
30 s for one that is silent.

# SECTORS AND PARTITIONS

The device has the sector size that the disk was made for. That is 512 bytes if
its partition table or file system needs them, or if its size is not a multiple
of 4 KiB. Otherwise, as on a blank disk, it is 4096.

A DOS table does not record its sector size, so the size is taken at which the
partitions fit and more of them have known contents. If none has any and they
fit either way, it is 4096. Nor does detection look inside a LUKS or LVM volume
that fills the whole disk. Give *--sector-size* in those cases if it is wrong.

The partitions of a GPT or DOS table are listed on standard error, and get
devices such as /dev/nbd0p1, with or without udev. With the *fuse* method, the
list has their offsets in the file instead.

# URIS

*nbd://*_HOST_[*:*_PORT_][*/*_EXPORT_]
	TCP. The default port is 10809. An IPv6 address goes in brackets.

*nbd+unix:///*[_EXPORT_]*?socket=*_PATH_
	A Unix socket.

*nbds://*_USER_*@*_HOST_[*:*_PORT_]*/*[_EXPORT_]*?tls-psk-file=*_FILE_
	TLS with a pre-shared key.

*nbds://*_HOST_[*:*_PORT_]*/*[_EXPORT_]*?tls-certificates=*_DIR_
	TLS with ca-cert.pem, client-cert.pem and client-key.pem from _DIR_.

*nbds+unix* is TLS over a Unix socket. The kernel's driver does not speak TLS, so
such data passes through the helper process.

Paths may be relative. Spaces and accents may be typed as they are; write
%, & and ? in a name as %25, %26 and %3F.

# EXPORTS

No _EXPORT_
	The main disk, writable. So is the URI that *logdisk uri* prints.

_SNAPSHOT_, *@*_TIME_
	The main disk's past, read-only.

_VOLUME_
	A named volume or a clone, writable. So is the URI that *logdisk uri --volume*
	prints. Each volume is attached, resumed and taken over by itself.

_VOLUME_*@*_SNAPSHOT_, _VOLUME_*@*_TIME_
	That volume's past, read-only.

A snapshot of the main disk may have a name such as *foo@10:30*. The command asks
the server whether *foo* is a volume, and if not, passes the name on as it is.

# TIMES

Except for the names that the server gives out, an _EXPORT_ that starts with *@* is
the main disk at a past time, and _VOLUME_*@*_TIME_ is a volume at one. The command
says on standard error which instant it understood. After the *@* comes one of these:

*-10m*, *-1h30m*
	That long ago, by the server's clock.

*10 min ago*, *now*
	By this machine's clock.

*2026-01-31T10:30*, *2026-01-31 10:30:15.5*, *2026-01-31*
	A date alone is its midnight.

*10:30*, *today*, *yesterday*, *yesterday 14:00*
	A time alone is today's, and a day alone is its midnight.

*Sat Jan 31 10:30:00 CET 2026*, *Sat 2026-01-31 10:30:00 CET*, *Jan 31 10:30:00*
	What *date*(1) and *journalctl*(1) print in English. Without a year, it is the
	latest such day up to today.

*1769851800*
	Seconds since 1970.

A time of day is in the user's zone (*TZ*), unless it ends with *Z*, *UTC*, *GMT* or
an offset such as *+01:00*. Any other abbreviation must be the one that the user's
zone has at that time. A time that the clocks skip or repeat is refused, with
the choices. A future time reads as the newest recovery point, with a warning.

# ENVIRONMENT

*LOGDISK_CLIENT_STATE*
	Where the client commands record what they have attached. The default is
	/run/logdisk-client for root, and $XDG_RUNTIME_DIR/logdisk-client or
	/tmp/logdisk-client-_UID_ for others.

# EXIT STATUS

0 on success, 1 on failure, 2 for a bad command line.

# EXAMPLE

```
device=$(logdisk-attach nbd://localhost)
e2fsck -f "$device"
logdisk-detach "$device"
```

# SEE ALSO

*logdisk*(1), *logdisk-detach*(1), *logdisk-mkfs*(1), *logdisk-mount*(1)
