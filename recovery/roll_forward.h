// Brings an engine from its checkpoint to the end of the log.
#pragma once

#include <cstdint>
#include <functional>
#include <string>

#include "engine/base/engine_lock.h"
#include "engine/base/thread_annotations.h"
#include "engine/engine.h"
#include "engine/format/format.h"
#include "engine/store/annex.h"
#include "engine/store/store.h"
#include "recovery/header.h"
#include "recovery/log_device_keeper.h"
#include "recovery/log_reader.h"

namespace logdisk {

// Syncs the store, then reads its header. Recovery must not build on data that only the host's cache holds.
Header begin_recovery(Store& store, const std::string& name);

// Replays the log on the store, and then what a dead server left in `annex` or on its log device. Returns whether the
// disk is sure to have every acknowledged change. Writes nothing. Throws EUCLEAN if the durable log is damaged.
// `nonce` must be random.
bool roll_forward(Engine& owner, const Header& header, Annex& annex, LogDeviceKeeper& log_device, uint32_t nonce)
    EXCLUDES(engine_lock);

// Calls `apply` for each entry of each whole request in the tail.
void for_each_committed(const Tail& tail, const std::function<void(const Entry&)>& apply);

}  // namespace logdisk
