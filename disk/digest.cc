#include "disk/digest.h"

#include <cstdint>

#include "engine/base/block.h"
#include "engine/base/types.h"
#include "engine/format/checksum.h"

namespace logdisk {

Digest digest_of(const Block& block, uint64_t offset, uint64_t key) {
  if (is_zero_block(block.data())) return kZeroesDigest;
  return {data_checksum(key, {offset / kBlockBytes}, block.data()).value};
}

}  // namespace logdisk
