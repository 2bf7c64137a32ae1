// Changing the live disk. Any thread may call, without the engine's lock.
//
// Any offset and length within the disk will do. On return the change is visible and its space is reserved.
// Up to kAtomicBytes are one request in the log; more are several, in ascending order.
#pragma once

#include "engine/engine.h"

namespace logdisk {

void write(Engine& engine, uint64_t offset, std::span<const std::byte> data);
// Whole blocks are unmapped, so this serves for trimming too.
void zero(Engine& engine, uint64_t offset, uint64_t bytes);

}  // namespace logdisk
