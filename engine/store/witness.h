// Small files in the user's state folder, which outlast a restart of the host. Each says how often the image of a
// lineage has been served. An image that counts fewer openings is an older copy. Failures are only logged.
#pragma once

#include <cstdint>

namespace logdisk {

void write_witness(uint64_t token, uint64_t openings);
// Zero if there is none.
uint64_t read_witness(uint64_t token);

}  // namespace logdisk
