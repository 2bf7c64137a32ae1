// Loads logdisk-rbd.so. This file is linked into the engine; the others in this folder form that module.
#include "engine/base/error.h"
#include "engine/store/modules.h"
#include "engine/store/rbd/module.h"

namespace logdisk {

const RbdModule& rbd_module() {
  static const RbdModule* const loaded = reinterpret_cast<decltype(&logdisk_rbd_module)>(
      load_module({"logdisk-rbd", "logdisk_rbd_module", "an rbd: image", "librbd-dev"}))(LOGDISK_VERSION, log);
  if (loaded == nullptr)
    throw Error(ELIBACC, "logdisk-rbd.so belongs to another version; install logdisk-rbd {}", LOGDISK_VERSION);
  return *loaded;
}

}  // namespace logdisk
