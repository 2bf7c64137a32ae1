// Continues the log's tail with the records that a killed server left in shared memory.
#pragma once

#include <optional>

#include "engine/log/inheritance.h"
#include "engine/store/annex.h"
#include "recovery/header.h"
#include "recovery/log_reader.h"

namespace logdisk {

// If the store and `memory` together have every request that the server acknowledged, this extends `tail` to the last
// of them, and returns what the store lacks. Otherwise it leaves `tail` as it is.
std::optional<Inheritance> continue_tail(Tail& tail, SharedMemory& memory, const Header& header);

}  // namespace logdisk
