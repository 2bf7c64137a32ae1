// Gives the buffers of a client's thread back to the system when the thread ends. malloc would keep most of them.
#pragma once

namespace logdisk::thread_memory {

// Call once, before any thread starts.
void prepare();
// Marks this thread as one that has buffers. Costs no lock, allocation or system call.
void release_at_end();

}  // namespace logdisk::thread_memory
