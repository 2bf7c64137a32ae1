#include "engine/format.h"

namespace logdisk {
namespace {

uint32_t sealed_checksum(const Block& block) { return crc32c(std::span(block.bytes).subspan(offsetof(Seal, version))); }

}  // namespace

uint32_t seal(Block& block, const Magic& magic, uint64_t image_id) {
  auto& head = block.as<Seal>();
  head = {magic, 0, kFormatVersion, image_id};
  return head.checksum = sealed_checksum(block);
}

bool is_sealed(const Block& block, const Magic& magic, uint64_t image_id) {
  const auto& head = block.as<Seal>();
  return head.magic == magic && head.image_id == image_id && head.checksum == sealed_checksum(block);
}

}  // namespace logdisk
