#include "engine/store/host_annex.h"

#include <unistd.h>

#include <cstdint>
#include <span>

#include "engine/format/checksum.h"
#include "engine/store/staging_files.h"
#include "engine/store/witness.h"

namespace logdisk {
namespace {

class HostAnnex final : public Annex {
 public:
  HostAnnex(const Store::Identity& identity, const std::string& image)
      : store_id_(hash_of(std::as_bytes(std::span(identity.lasting)))), files_(identity.on_host, image) {}

  [[nodiscard]] uint64_t store_id() const override { return store_id_; }
  [[nodiscard]] uint32_t user() const override { return geteuid(); }

  std::unique_ptr<SharedMemory> create_memory(uint64_t id) override { return files_.create(id); }
  std::unique_ptr<SharedMemory> open_memory(uint64_t id, uint32_t user) override { return files_.open(id, user); }
  void remove_memory(uint64_t kept) override { files_.remove_all_but(kept); }

  void witness(uint64_t token, uint32_t opening) override { write_witness(token, opening); }
  uint32_t witnessed(uint64_t token) override { return read_witness(token); }

 private:
  uint64_t store_id_;
  StagingFiles files_;
};

}  // namespace

std::unique_ptr<Annex> make_host_annex(Store& store, const std::string& image) {
  return std::make_unique<HostAnnex>(store.identity(), image);
}

}  // namespace logdisk
