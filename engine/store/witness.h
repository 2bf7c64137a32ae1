// Small files in the user's state folder, which outlast a restart of the host. Each names the latest opening of a
// lineage's image. An image that does not list that opening is an older copy. Failures are only logged.
#pragma once

#include <cstdint>

namespace logdisk {

void write_witness(uint64_t token, uint32_t opening);
// Zero if there is none.
uint32_t read_witness(uint64_t token);

}  // namespace logdisk
