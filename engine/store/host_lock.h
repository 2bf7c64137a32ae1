// Keeps logdisk and other programs from using the same bytes of a file or a device at once.
//
// A file gets flock(), which is all that earlier releases take, and a lock on its bytes, which QEMU and POSIX locks
// meet. A device gets O_EXCL in place of flock(), since udev takes that for its own purposes. What lies under a loop
// device is locked too, but only the bytes that the device shows, so that two partitions can each have a server.
#pragma once

#include <string>
#include <vector>

#include "engine/base/error.h"
#include "engine/store/layers.h"

namespace logdisk {

// Locks each layer for as long as it stays open. A device on top must have been opened with O_EXCL.
// Returns the first layer that somebody else has locked, or null.
const Layer* try_locking(std::vector<Layer>& layers, bool exclusive);

// These throw EBUSY, and say who is in the way.
void lock_layers(std::vector<Layer>& layers, bool exclusive);
// Finds a mount, or a server that could not lock the backing file, on another loop device over the same bytes.
void require_no_claim_above(const std::vector<Layer>& layers);
// Finds the users that take no lock: loop devices, swap, and processes that write to a layer or have mapped it.
void require_no_other_user(const std::vector<Layer>& layers);

// Whether the kernel says that a regular file is open for writing, by anybody at all. False if
// is_open_in_caller(), since the kernel does not say by whom.
bool is_open_for_writing(const std::string& path);

// The error for a path that the kernel refused to open as busy.
Error refused_as_busy(const std::string& path);

}  // namespace logdisk
