// What a simulated replica must hold. Each point that the server tries to publish must be a state that the disk had
// during that upload, and must restore as just that for as long as it is listed. A violation throws std::logic_error.
#pragma once

#include <cstdint>
#include <map>
#include <memory>
#include <string>
#include <utility>
#include <vector>

#include "disk/open_image.h"
#include "engine/base/clock.h"
#include "replica/archive.h"
#include "replica/format.h"
#include "replica/head.h"
#include "testing/model.h"
#include "testing/random.h"
#include "testing/rig.h"
#include "testing/sim_annex.h"
#include "testing/sim_service.h"
#include "testing/sim_store.h"
#include "testing/simulator.h"

namespace logdisk {

class ReplicaModel {
 public:
  ReplicaModel(Random& random, Tally& tally, Clock& clock);

  // Call begin_upload() before each upload, and note() whenever the disk may have changed during it.
  void begin_upload(const Model& model);
  void note(const Model& model);
  // The upload has said that the replica has all that came before it.
  void require_current();
  // Reads every point and snapshot, and now and then restores one.
  void verify();

  SimService service;

 private:
  // The volumes by name, without their snapshots.
  using Image = std::map<std::string, VolumeState>;
  using SnapshotName = std::pair<std::string, std::string>;

  // A restored image, which may need the replica still.
  struct Copy {
    SimStore store;
    SimAnnex annex;
    Image expected;
  };

  static Image image_of(const DiskState& state);
  void note_head(const std::string& name, replica::ByteSpan bytes);
  static Image read_instant(replica::Archive& archive, const replica::Head& head, int64_t time);
  void restore(const std::string& at, Image expected);
  void finish_lazy_copy();
  std::unique_ptr<OpenImage> open(Copy& copy);
  void verify_copy(Copy& copy, bool must_be_clean);

  Random& random_;
  Tally& tally_;
  Clock& clock_;
  DiskState at_start_;
  std::vector<Image> states_;  // During this upload.
  std::map<int64_t, Image> instants_;
  std::map<SnapshotName, Sectors> snapshots_;
  std::unique_ptr<Copy> lazy_copy_;
};

}  // namespace logdisk
