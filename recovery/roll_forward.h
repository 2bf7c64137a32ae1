// Brings an engine from its checkpoint to the end of the log.
#pragma once

#include "engine/engine.h"
#include "recovery/log_reader.h"

namespace logdisk {

// Syncs the store, then reads its header: nothing may build on what only the host's cache holds.
Header begin_recovery(Store& store, const std::string& name);

// Writes nothing. Throws EUCLEAN if the durable log is damaged. `nonce` must be random.
void roll_forward(Engine& engine, const Header& header, uint32_t nonce);

// Calls `apply` for each entry of each whole request in the tail.
void for_each_committed(const Tail& tail, const std::function<void(const Entry&)>& apply);

}  // namespace logdisk
